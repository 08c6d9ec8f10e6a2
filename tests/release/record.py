"""Writes what the installed jesf returns: `python -m tests.release.record results|files`.

It is run once for a release, at that release's commit. No file that exists is replaced.
"""

import json
import sys
import warnings

import jesf
from jesf.storage.files import VERSION
from tests.release import interface, saved
from tests.release.cases import RELEASES
from tests.release.observing import DATA, plain


def write(path, entries):
    """One entry a line, so that a corrected value shows in a diff."""

    def lines(named, depth):
        if not isinstance(named, dict):
            return json.dumps(named)
        inner = [f"{' ' * depth}{json.dumps(k)}: {lines(v, depth + 1)}" for k, v in named.items()]
        return "{\n" + ",\n".join(inner) + f"\n{' ' * (depth - 1)}}}"

    with path.open("x") as file:
        print(lines(entries, 1), file=file)


def results():
    folder = DATA / f"release-{jesf.__version__}"
    cases = RELEASES[jesf.__version__]
    write(folder / "results.json", {name: plain(run()) for name, (_, run) in cases.items()})
    flags = {command: interface.flags(command) for command in interface.COMMANDS}
    write(folder / "interface.json", {"names": interface.public_names(), "flags": flags})


def files():
    for name, make in saved.FOLDERS.items():
        folder = DATA / f"version-{VERSION}" / name
        if folder.exists():
            continue
        items = make()
        folder.mkdir(parents=True)
        for stem, item in items.items():
            item.save(folder / f"{stem}.jesf")
        expected = {stem: plain(saved.observe(item)) for stem, item in items.items()}
        write(folder / "expected.json", expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jesf.JesfWarning)
    {"results": results, "files": files}[sys.argv[1]]()
