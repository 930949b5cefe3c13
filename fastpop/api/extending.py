"""The methods that add columns to a population."""

from typing import Any

from fastpop.api.projects import complete, taking
from fastpop.methods.assign import arguments as of_assign
from fastpop.methods.fuse import method as of_fuse
from fastpop.methods.place import method as of_place
from fastpop.methods.schedule import arguments as of_schedule
from fastpop.output.population import Population


@taking(of_place.Arguments)
def place(**arguments: Any) -> Population:
    """Give each unplaced household a free dwelling in its zone, or a random point there.

    Parameters
    ----------
    households, persons : DataFrame, file name, project, output folder or Population
        ``persons`` is optional, and follows through ``household_id``. A project brings its own.
    buildings : DataFrame or file name
        A row for each building, parcel or grid cell.
    zone : str or list of str
        The zone column of households and buildings. Without it they are one zone.
        With several, such as a block group and a city, a household is placed where all of them agree.
    household_id : str
        The name of that column.
    location : str
        The buildings' identifier, and the households' column that gets it. A household that has one stays.
    units, weight : str
        The buildings' dwellings, which are never exceeded; or else their shares of the zone's unplaced households.
    match : list of pairs
        A household column and a building column that should agree. The last pair is dropped first.
    rank, correlation : pair, and float
        A household column and a building column, and the correlation of their ranks among like households of a zone.
    carry : list of str
        Columns of the buildings that households and their persons get.
    crs : str
        The reference system of an ``x`` and ``y`` whose file states none, such as ``"EPSG:32610"``.
    boundaries : file name, dict or GeoDataFrame
        GeoJSON whose features carry the zone column, for the report's maps. Without ``buildings``, each household
        gets a uniform random ``x`` and ``y`` within its zone.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        Every household and person, in their own order. One without room has the location -1. ``tables`` also has
        ``zones``, which counts them.

    Examples
    --------
    >>> households = pd.DataFrame({"household_id": [1, 2, 3], "building_id": [7, -1, -1]})
    >>> buildings = pd.DataFrame({"building_id": [7, 8], "dwellings": [1, 2]})
    >>> fastpop.place(households=households, buildings=buildings, units="dwellings").households.building_id.tolist()
    [7, 8, 8]
    """
    return complete("place", Population, of_place.Arguments(**arguments))


@taking(of_assign.Arguments)
def assign(**arguments: Any) -> Population:
    """Give persons a workplace, a school or any other destination: by known flows, a gravity model, or nearness.

    Parameters
    ----------
    persons, households : DataFrame, file name, project, output folder or Population
        ``households`` is optional, and comes along. A project brings its own. Persons can use its columns.
    household_id : str
        The column that links the two. The default is the project's, or else ``household_id``.
    who : str
        A condition. The others get no destination.
    zone : str
        The column of the home zone.
    location : str
        The destinations' identifier, and the persons' new column.
    flows : DataFrame or file name
        The home zone, the location, any columns of the persons, and ``count``. It is met exactly where it adds up to
        the persons, and is otherwise followed as shares.
    destinations : DataFrame or file name
        A row for each destination, or for each of its groups.
    match : list of names or pairs
        A person's column and a destination's column that must agree.
    capacity, weight : str
        The destinations' seats, which are never exceeded; or else their shares.
    coordinates : pair of str
        The default is ``x`` and ``y``, or else ``lon`` and ``lat``, which are degrees and give kilometres. With an
        empty list, persons choose at random.
    crs : str
        The reference system of coordinates whose file states none, such as ``"EPSG:32610"``, or ``"plane"``.
    zones : DataFrame or file name
        Each zone's coordinates, for persons who have none.
    distances : DataFrame or file name
        In place of coordinates: the home zone, the location and ``distance``. A pair that it lacks is never chosen.
    mean_distance, by : number or mapping, and str
        A gravity model is calibrated to this mean, or to one for each value of the column ``by``. Without it or
        ``flows``, the total distance is the least that the capacities allow.
    max_distance : number
        Nobody goes further.
    rank : str
        An expression of the persons, such as their travel time. Among those who could exchange destinations, the
        higher it is, the longer the trip.
    together : bool
        Members of a household who match the same destinations go to the same one.
    carry : list of str
        Columns of the destinations that persons get, as ``<location>_<column>``.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry the zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        Every person, with the location and, where it is known, ``<location>_distance``. ``tables`` also has ``zones``
        and ``destinations``, which count them.

    Examples
    --------
    >>> children = pd.DataFrame({"x": [100, 200, 900], "y": 0})
    >>> schools = pd.DataFrame({"school": ["west", "east"], "x": [0, 1000], "y": 0, "seats": [1, 5]})
    >>> fastpop.assign(persons=children, destinations=schools, location="school", capacity="seats").persons
         x  y school  school_distance
    0  100  0   west            100.0
    1  200  0   east            800.0
    2  900  0   east            100.0
    """
    return complete("assign", Population, of_assign.Arguments(**arguments))


@taking(of_fuse.Arguments)
def fuse(**arguments: Any) -> Population:
    """Give households or persons the answers of a like respondent in another survey.

    Parameters
    ----------
    households, persons : DataFrame, file name, project, output folder or Population
        The recipients. A project brings its other table along. Persons can use their household's columns.
    household_id : str
        The column that links the two. The default is the project's, or else ``household_id``.
    unit : {"households", "persons"}
        Which of them get a donor, if both are given.
    who : str
        A condition. The others get no donor.
    donors : DataFrame or file name
        The other survey.
    donor_id, weight : str
        Its identifier, which the recipients get, and its weights.
    exact, match : list of names or pairs
        Shared columns that must agree, and that should be alike. A pair has the recipients' name first.
    donate : list of str
        The columns to copy. All come from one donor.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        Every recipient, with the donor's identifier and the donated columns. ``tables`` also has ``donors``, which
        says how often each was used.

    Examples
    --------
    >>> survey = pd.DataFrame({"age": ["18-39", "18-39", "40+", "40+"], "trips": [4, 4, 2, 2]})
    >>> persons = pd.DataFrame({"age": [25, 70]})
    >>> fastpop.fuse(persons=persons, donors=survey, match=["age"], donate=["trips"]).persons.trips.tolist()
    [4, 2]
    """
    return complete("fuse", Population, of_fuse.Arguments(**arguments))


@taking(of_schedule.Arguments)
def schedule(**arguments: Any) -> Population:
    """Give persons a day of trips: that of a like respondent in a travel survey, at their own places.

    Parameters
    ----------
    households, persons, household_id, unit, who, donor_id, weight, exact, match, boundaries, seed, workers
        As for :func:`fuse`. Only persons have a day.
    donors : DataFrame or file name
        The survey's persons. Without them, each person has the diary of the ``donor_id`` that they have already.
    donor_household : str
        The donors' column of their household. Members then get their days from one household, as far as it fits.
    trips, activities : DataFrame or file name
        The diaries: a row for each trip, or else for each stay.
    day : str
        Their column that tells a donor's days apart. Each day is then a donor.
    times : {"hhmm", "hours", "minutes", "seconds", "days"}
        What times mean that are plain numbers.
    time_zone : str
        The survey's, such as ``"America/Denver"``, if its times are in UTC.
    places : DataFrame or file name
        The ``kind``, the coordinates and optionally the ``weight`` of each place for the other activities.
    coordinates, crs : pair of str, and str
        The columns of the home, and the reference system of those whose file states none.
    work, school : str
        The ``location`` that :func:`assign` gave for each. The default is every column with such a name.

    Returns
    -------
    Population
        Every person, with their donor's identifier. ``trips`` has a row for each trip.

    Examples
    --------
    >>> persons = pd.DataFrame({"x": [0], "y": [0], "workplace_x": [3000], "workplace_y": [4000]})
    >>> diary = pd.DataFrame({"donor_id": 1, "start": ["8:00", "17:00"], "purpose": ["work", "home"], "mode": "bus"})
    >>> made = fastpop.schedule(persons=persons, donors=pd.DataFrame({"donor_id": [1]}), trips=diary)
    >>> made.trips[["start", "purpose", "x", "distance"]]
       start purpose       x  distance
    0  28800    work  3000.0    5000.0
    1  61200    home     0.0    5000.0
    """
    return complete("schedule", Population, of_schedule.Arguments(**arguments))
