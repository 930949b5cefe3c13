"""Describes a version of fastpop through its public names alone, so that versions can be compared."""

import hashlib
import inspect

import click
import pandas as pd

import fastpop
from fastpop.cli import commands


def parameters(function):
    """Return each parameter's position, or None for a keyword, and its default."""
    described = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is not parameter.VAR_KEYWORD:
            described[name] = {
                "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
                "default": None if parameter.default is parameter.empty else repr(parameter.default),
            }
    return described


def members(value):
    """Return an object's public members, with the parameters of those that are called."""
    found = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: parameters(member) if inspect.ismethod(member) else None for name, member in found.items()}


def one_zone():
    total = fastpop.Control(table=pd.DataFrame({"zone": ["a"], "n": [2]}), level="zone", total="n")
    return {"levels": ["zone"], "controls": [total], "seed": 1}


def results():
    """Return one of each object that the public calls give back."""
    rows = pd.DataFrame({"household_id": [1], "persons": [1]})
    totals = pd.DataFrame({"year": [2030], "total_number_of_households": [2]})
    checked = fastpop.check({})
    return {
        "synthesize": fastpop.synthesize(households=rows, **one_zone()),
        "fit_weights": fastpop.fit_weights(households=rows, **one_zone()),
        "transition": fastpop.transition(households=rows, control_totals=totals, year=2030),
        "ipf": fastpop.ipf([1.0], {0: [2.0]}),
        "check": checked,
        "finding": checked.findings[0],
        "HouseholdTransitionModel": fastpop.HouseholdTransitionModel(),
        "Transitioner": fastpop.Transitioner(totals, "total_number_of_households"),
    }


def flags():
    """Return each command's flags and arguments, with their choices."""
    return {
        name: {
            flag: list(option.type.choices) if isinstance(option.type, click.Choice) else []
            for option in command.params
            for flag in option.opts
        }
        for name, command in {"": commands, **commands.commands}.items()
    }


def names():
    public = {name: getattr(fastpop, name) for name in fastpop.__all__}
    exceptions = {name for name, value in public.items() if inspect.isclass(value) and issubclass(value, Exception)}
    built_by_users = set(public) - exceptions - {"Population", "Weights", "Transition"}
    return {name: parameters(value) if name in built_by_users else {} for name, value in public.items()}


def contents(population):
    """Return what a population holds, with a digest for each table."""
    tables = {}
    for name, table in population.tables.items():
        text = table.to_csv(index=False, lineterminator="\n")
        tables[name] = [list(table.columns), len(table), hashlib.sha256(text.encode()).hexdigest()]
    return {
        "class": type(population).__name__,
        "seed": population.seed,
        "warnings": population.warnings,
        "tables": tables,
        "runs": {label: contents(run) for label, run in population.runs.items()},
    }
