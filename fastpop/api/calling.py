"""How a method's function runs its project."""

from collections.abc import Mapping
from typing import TypeVar

from fastpop.output.population import Population
from fastpop.project.preparing import prepare, warn_of
from fastpop.project.projects import Call

Result = TypeVar("Result", bound=Population)


def complete(method: str, result: type[Result], arguments: Mapping[str, object]) -> Result:
    population = prepare(Call({"method": method, **arguments})).collect()
    warn_of(population, depth=2)
    assert isinstance(population, result)
    return population
