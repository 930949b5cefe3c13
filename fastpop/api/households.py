"""The methods that form households, or add and remove them."""

from typing import Any

from fastpop.api.projects import complete, taking
from fastpop.methods.allocate import method as of_allocate
from fastpop.methods.assemble import method as of_assemble
from fastpop.methods.generate import loading as of_generate
from fastpop.methods.group import method as of_group
from fastpop.methods.transition import method as of_transition
from fastpop.output.population import Population, Transition


@taking(of_allocate.Arguments)
def allocate(**arguments: Any) -> Population:
    """Put every person in a household of their zone, changing the households' make-up as little as possible.

    Parameters
    ----------
    households, persons : DataFrame, file name or project file
    members : mapping
        For each person column, its categories or bands, each with the household column that counts such members,
        head aside.
    head : list of pairs
        A person column and the household column that describes the head. The last pair is dropped first.
    zone : str
        The zone column of both tables. Without it they are one zone.
    adult : str
        A condition on persons. Others head a household only when no adult is free.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        Every household and person of the inputs. ``tables`` also has ``zones`` and ``make_up``, which hold the
        paper's validation.

    Examples
    --------
    >>> households = pd.DataFrame({"women": [0, 1], "men": [0, 1]})
    >>> persons = pd.DataFrame({"sex": ["f", "f", "f", "m", "m", "m"]})
    >>> members = {"sex": {"f": "women", "m": "men"}}
    >>> population = fastpop.allocate(households=households, persons=persons, members=members, seed=1)
    >>> int(population.households["size"].sum())
    6
    """
    return complete("allocate", Population, of_allocate.Arguments(**arguments))


@taking(of_generate.Arguments)
def generate(**arguments: Any) -> Population:
    """Make families from tables of counts. Each table has a ``count`` column and, unless national, the zone column.

    Parameters
    ----------
    ages, sizes : DataFrame or file name
        Persons by ``age`` band and optionally ``sex``; households by ``size``.
    types : DataFrame or file name
        Households by ``type`` and optionally ``size``. With it, ``sizes`` may be national.
    heads, singles : DataFrame or file name
        Heads of households, and persons living alone, by ``age`` and ``sex``; heads also by ``size``.
    positions : DataFrame or file name
        Persons by ``age``, ``sex`` and ``position``: couple, single_parent, child and optionally other.
    partner_gaps, births : DataFrame or file name
        Proportions: couples by ``gap``, the man's age less the woman's; births by ``mother_age`` and optionally
        ``order``.
    detail : mapping
        For ``ages``, ``sizes`` or another of those keys, a finer table without zones, which sharpens the zones' own.
    attributes : mapping
        For each further column of the persons, a table by that column and any of the output's other columns.
    validation : mapping
        Tables, by name, that are only held against the result. Their columns are any of the output's.
    zone : str
        The zone column. Without it, everything is one zone.
    male : str
        The label for men, if fastpop cannot tell.
    male_heads, opposite_sex : float
        The share of all households with a male head, and of couples with a man and a woman.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent or the mother.
    max_parent_gap, max_mother_gap : int
        The most years between a child and the younger parent; and the mother, as far as the persons allow.
    twins : float
        The share of children who are as old as an earlier sibling, at most.
    max_age : int
        Where an open band of the pyramid ends.
    refine : bool
        False gives the paper's algorithm 3, which heeds no limit on ages.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        Households with a ``type`` and a ``size``, and persons with a ``role`` and a whole ``age``.

    Examples
    --------
    >>> ages = pd.DataFrame({"age": ["0-14", "15-64"], "count": [4, 10]})
    >>> sizes = pd.DataFrame({"size": [1, 4], "count": [6, 2]})
    >>> population = fastpop.generate(ages=ages, sizes=sizes, seed=1)
    >>> len(population.households), len(population.persons)
    (8, 14)
    """
    return complete("generate", Population, of_generate.Arguments(**arguments))


@taking(of_assemble.Arguments)
def assemble(**arguments: Any) -> Population:
    """Build households of wanted types from a pool of persons. Counts may be fractional.

    Parameters
    ----------
    households : DataFrame or file name
        ``count`` by ``type``, ``size`` and any other columns.
    persons : DataFrame or file name
        ``count`` by any columns, among which ``relationship``, ``sex`` and ``age`` have a meaning.
    types : mapping
        Each type's recipe, such as ``{"man_alone": {"head": {"from": ["single"], "sex": "male"}}}``.
    couples, children : DataFrame or file name
        Proportions, as for :func:`group`.
    zone : str
        The zone column. Without it, everything is one zone.
    male : str
        The label for men, if fastpop cannot tell.
    distance : {"relative", "pearson"}
        For choosing types and members, as in :func:`select_types`.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent or the mother.
    max_parent_gap, max_mother_gap : int
        The most years between a child and the younger parent; and the mother, as far as the persons allow.
    twins : float
        The share of children who are as old as an earlier sibling, at most.
    max_age : int
        Where an open band of ages ends.
    refine : bool
        False gives the chapter's plain method, without the tabu search and the exchanges.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        A person who cannot be placed has no ``household_id``. ``tables`` also has ``zones``, which counts them.

    Examples
    --------
    >>> households = pd.DataFrame({"type": ["single", "couple"], "size": [1, 2], "count": [3, 2]})
    >>> persons = pd.DataFrame({"relationship": ["head", "partner"], "age": "30-59", "count": [5, 2]})
    >>> types = {"single": {}, "couple": {"partner": 1}}
    >>> population = fastpop.assemble(households=households, persons=persons, types=types, seed=1)
    >>> sorted(population.households["size"])
    [1, 1, 1, 2, 2]
    """
    return complete("assemble", Population, of_assemble.Arguments(**arguments))


@taking(of_group.Arguments)
def group(**arguments: Any) -> Population:
    """Group persons into households of the type and size that they state.

    Parameters
    ----------
    persons : DataFrame or file name
        A row for each person, with ``household_type``, ``household_size``, ``relationship`` and optionally ``sex``
        and ``age``.
    types : mapping
        Each type's recipe, such as ``{"couple": {"partner": "1"}}``.
    couples, children : DataFrame or file name
        Proportions: ``count`` by ``head_age`` and ``partner_age``, optionally with ``head_sex`` and ``partner_sex``;
        and by ``head_age`` and ``child_age``.
    tables : mapping
        Further such tables, by name, over any columns of the persons: ``head_degree`` and ``partner_degree``, say.
    zone : str
        The zone column. Without it, everything is one zone.
    male : str
        The label for men, if fastpop cannot tell.
    anneal : int
        Sweeps of simulated annealing. The default is 40 with ``tables``, and else 0.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent or the mother.
    max_parent_gap, max_mother_gap : int
        The most years between a child and the younger parent; and the mother, as far as the persons allow.
    twins : float
        The share of children who are as old as an earlier sibling, at most.
    max_age : int
        Where an open band of ages ends.
    refine : bool
        False gives the chapter's plain method.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        A person who cannot be placed has no ``household_id``. ``tables`` also has ``zones``, which counts them.

    Examples
    --------
    >>> persons = pd.DataFrame({"household_type": "couple", "household_size": 2, "relationship": ["head", "partner"]})
    >>> fastpop.group(persons=persons, types={"couple": {"partner": 1}}, seed=1).persons.household_id.tolist()
    [1, 1]
    """
    return complete("group", Population, of_group.Arguments(**arguments))


@taking(of_transition.Arguments)
def transition(**arguments: Any) -> Transition:
    """Add and remove households until each bin meets a year's control total.

    Parameters
    ----------
    households, persons : DataFrame or file name
        ``persons`` is optional, and is kept in step through ``household_id``.
    control_totals : DataFrame or file name
        ``year``, the ``total`` column, and marginal columns: a group index, a plain value, a band, -1 for any, or
        ``_min`` and ``_max``.
    year : int, list of int, or a band such as "1981-1994"
        Several years are taken in turn, and each is in the result's ``runs``.
    characteristics : DataFrame or file name
        ``characteristic``, ``min`` and ``max`` (included; -1 is no end) of each group.
    household_id, person_id, total : str
        The names of those columns.
    location : str
        A household is unplaced where this column is at most 0 or missing. The default is the first that the
        households have of ``grid_id``, ``unit_id``, ``building_id``, ``parcel_id`` and ``block_id``.
    accounting : str
        The column of the households that the totals count, such as ``persons``.
    weight : str
        A column of the households. Each is copied in proportion to it.
    max_included : bool
        Whether a ``_max`` column of the totals is included. Without this it is not, as in urbansim, and totals that
        look otherwise are in doubt.
    new_households : {"draw", "copy"}
        Draw values within the groups, or copy households whole. The default is to draw if there are
        ``characteristics`` and no ``persons``.
    lowest, round_to, at_most : mapping by column
        Rules for drawn values, laid over the defaults ``{"age_of_head": 15}``, ``{"income": 10}`` and
        ``{"workers": "persons", "children": "persons"}``. 0, 1 and "" turn one off.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Transition
        The tables of the last year, the signed ``difference``, and who was ``added`` and ``removed``.

    Examples
    --------
    >>> households = pd.DataFrame({"household_id": [1, 2, 3], "persons": [1, 2, 2]})
    >>> totals = pd.DataFrame({"year": 2030, "persons": [1, 2], "total_number_of_households": [4, 1]})
    >>> result = fastpop.transition(households=households, control_totals=totals, year=2030, seed=1)
    >>> len(result.added), len(result.removed)
    (3, 1)
    """
    return complete("transition", Transition, of_transition.Arguments(**arguments))
