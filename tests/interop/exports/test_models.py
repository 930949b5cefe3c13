"""The next models really run on the exports."""

import shutil
import subprocess
import xml.etree.ElementTree as ET
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastpop
from tests.interop.exports.test_export import client, matsim_jar, parsed, pums

pytestmark = pytest.mark.slow


def run(*line, cwd):
    ran = subprocess.run(line, cwd=cwd, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout[-3000:] + ran.stderr[-3000:]


def write_grid(path, xs, ys):
    network = ET.Element("network")
    nodes, links = ET.SubElement(network, "nodes"), ET.SubElement(network, "links")
    cells = list(product(range(len(xs)), range(len(ys))))
    for i, j in cells:
        ET.SubElement(nodes, "node", id=f"{i}_{j}", x=str(xs[i]), y=str(ys[j]))
    for (i, j), (k, m) in product(cells, cells):
        if abs(i - k) + abs(j - m) == 1:
            ends = {"from": f"{i}_{j}", "to": f"{k}_{m}", "length": str(abs(xs[i] - xs[k]) + abs(ys[j] - ys[m]))}
            ET.SubElement(
                links, "link", ends, id=str(len(links)), freespeed="14", capacity="9000", permlanes="2", modes="car"
            )
    doctype = '<?xml version="1.0"?>\n<!DOCTYPE network SYSTEM "http://www.matsim.org/files/dtd/network_v2.dtd">\n'
    path.write_text(doctype + ET.tostring(network, encoding="unicode"))


def test_matsim_simulates_every_leg(example, tmp_path):
    jar, project = matsim_jar(), example("schedule", 600)
    text = project.read_text().replace("derive = { works", 'derive = { vehicles = "2", works')
    project.write_text(text.replace('"trips.csv",', '"trips.csv", relabel.mode = { bike = "e-scooter" },'))
    made = fastpop.run(project)
    population, _, config = fastpop.export(made, tmp_path, to="matsim", fraction=0.5)
    write_grid(tmp_path / "grid.xml", *(np.linspace(*made.trips[axis].agg(["min", "max"]), 5) for axis in "xy"))
    config.write_text(config.read_text().replace("network.xml.gz", "grid.xml"))
    options = "--add-opens", "java.base/java.lang=ALL-UNNAMED", "-Dmatsim.preferLocalDtds=true"
    run("java", *options, "-cp", jar, "org.matsim.run.Controler", "config.xml", cwd=tmp_path)
    events = parsed(tmp_path / "output" / "output_events.xml.gz")
    started = sorted(event.get("actType") for event in events.iterfind("event[@type='actstart']"))
    planned = [
        activity.get("type") for plan in parsed(population).iter("plan") for activity in plan.findall("activity")[1:]
    ]
    assert [kind for kind in started if "interaction" not in kind] == sorted(planned) and len(planned) > 1000
    assert "e-scooter" in {event.get("legMode") for event in events.iterfind("event[@type='arrival']")}


def test_activitysim_keeps_the_workplaces_and_schools(tmp_path):
    python = client("activitysim/bin/python")
    model = next(Path(python).parents[1].glob("lib/*/site-packages/activitysim/examples/prototype_mtc"))
    (tmp_path / "rules.toml").write_text('[households]\nhome_zone_id = "int(finest_zone) % 25 + 1"')  # it has 25 zones
    population = pums(household_ids=["2021HU01", "2021HU02", "2021GQ01"])
    for location, who, zones in [("work_zone", "ESR == 1", [1, 25]), ("school_zone", "AGEP < 16", [9, 13])]:
        flows = pd.DataFrame(list(product([8, 9], zones)), columns=["zone", location]).assign(count=1)
        population = fastpop.assign(persons=population, who=who, zone="zone", location=location, flows=flows, seed=1)
    paths = fastpop.export(population, tmp_path / "data", to="activitysim", rules=tmp_path / "rules.toml")
    households, persons = map(pd.read_csv, paths[:2])
    for name in ("land_use.csv", "skims.omx"):
        shutil.copy(model / "data" / name, tmp_path / "data")
    for name in ("configs", "output"):
        (tmp_path / name).mkdir()
    steps = "initialize_landuse, initialize_households, compute_accessibility, school_location, workplace_location"
    (tmp_path / "configs" / "settings.yaml").write_text(
        f"inherit_settings: true\nmodels: [{steps}, auto_ownership_simulate, write_tables]\n"
        "output_tables: {action: include, prefix: final_, tables: [households, {tablename: persons, decode_columns: "
        "{school_zone_id: nonnegative | land_use.zone_id, workplace_zone_id: nonnegative | land_use.zone_id}}]}"
    )
    folders = "-c", "configs", "-c", model / "configs", "-d", "data", "-o", "output"
    run(python, "-m", "activitysim", "run", *folders, "--ext", "data/keep_locations", cwd=tmp_path)
    assert len(pd.read_csv(tmp_path / "output" / "final_households.csv")) == len(households)
    final = (
        pd.read_csv(tmp_path / "output" / "final_persons.csv", index_col="person_id")
        .loc[persons.person_id]
        .reset_index()
    )
    assert final.is_worker.sum() == households.num_workers.sum() and set(final.ptype) == set(range(1, 9))
    for column in ("workplace_zone_id", "school_zone_id"):
        is_given = persons[column] >= 0
        assert is_given.sum() >= 3 and final[column][is_given].tolist() == persons[column][is_given].tolist()
    assert (final.workplace_zone_id[final.is_worker] > 0).all()  # those who had none
    distances = final.groupby(["home_zone_id", "workplace_zone_id"]).distance_to_work
    assert distances.nunique().max() == 1 and distances.size().max() > 1
