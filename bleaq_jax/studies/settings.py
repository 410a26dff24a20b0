"""`settings.json`: what a study's rows were computed with, so that later rows are comparable."""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from bleaq_jax import storage
from bleaq_jax.functions.identity import agree
from bleaq_jax.studies.rows import Row

FORMAT = storage.Format("study", 1)
SHARED = ("precision", "generations", "evaluations")  # by every run of a study
Settings = dict[str, Any]


def label_of(problem: str, n: int | None, m: int | None) -> str:
    return f"{problem} {n}+{m}"


def read(path: Path) -> Settings:
    damaged = ValueError(f"{path} is truncated, damaged, or not the settings of a study")
    try:
        settings = json.loads(path.read_bytes())
        version = int(settings["version"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error
    storage.require_known(path, FORMAT, version)
    if not settings.keys() >= {*SHARED, "methods", "problems", "seeds", "environments"}:
        raise damaged
    return settings


def write(path: Path, settings: Settings) -> None:
    stamp = {"format": f"bleaq_jax {FORMAT.kind}", "version": FORMAT.version}
    with storage.replacing(path) as file:
        file.write(json.dumps(stamp | settings, indent=1).encode() + b"\n")


def merged(old: Settings, new: Settings, rows: list[Row], folder: Path) -> Settings:
    """The settings of a study that `new` extends. Only what has finished rows can conflict."""
    rows = [row for row in rows if not row.failed]
    for row in rows:  # else it would be run again under its old name
        if label_of(*row[:3]) not in old["problems"] or row.method not in old["methods"]:
            raise ValueError(
                f"{folder} has a run of {label_of(*row[:3])!r} by {row.method!r} that its settings "
                "do not list. If a spreadsheet has changed a name or a size, change it back."
            )
    conflicts = [
        f"{name} is {old[name]} there and {new[name]} here"
        for name in SHARED
        if rows and old[name] != new[name]
    ]
    for name in sorted({row.method for row in rows} & new["methods"].keys()):
        there, here = old["methods"].get(name), new["methods"][name]
        if there != here:
            conflicts.append(f"method {name!r} is {there} there and {here} here")
    same_precision = old["precision"] == new["precision"]  # else every problem would seem changed
    for label in sorted({label_of(*row[:3]) for row in rows} & new["problems"].keys()):
        there, here = old["problems"].get(label), new["problems"][label]
        if same_precision and not (there and _same_problem(there, here)):
            conflicts.append(f"problem {label} has other functions, bounds or params there")
    if conflicts:
        raise ValueError(
            f"{folder} holds a study with other settings: {'; '.join(conflicts)}. "
            "Use the same ones, or another folder."
        )
    return new | {
        "methods": old["methods"] | new["methods"],
        "problems": old["problems"] | new["problems"],
        "seeds": sorted({*old["seeds"], *new["seeds"]}),
        "environments": old["environments"]
        + [used for used in new["environments"] if used not in old["environments"]],
    }


def environment() -> dict[str, Any]:
    """The software and hardware of this process."""
    devices = jax.local_devices()
    return {name: _version(name) for name in ("bleaq_jax", "jax", "jaxlib", "numpy")} | {
        "python": platform.python_version(),
        "platform": platform.platform(),
        "devices": f"{len(devices)} x {devices[0].device_kind}",
    }


def _same_problem(there: Settings, here: Settings) -> bool:
    # Fingerprints can be compared only if the same code made them.
    (maker, mark), (other_maker, other) = there.get("fingerprint", ("", "")), here["fingerprint"]
    edited = maker == other_maker and mark != other
    return not edited and there["data"] == here["data"] and agree(there["probes"], here["probes"])


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
