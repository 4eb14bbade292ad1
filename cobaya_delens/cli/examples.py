"""Copy the example YAML files into a folder.

cobaya-delens examples
cobaya-run yamls/quickstart.yaml
"""

import argparse
import os
from pathlib import Path

from ..files.atomic import write_together
from .common import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", default="yamls", type=os.path.expanduser, help="default: yamls"
    )
    options.add_force(parser)


def run(arguments: argparse.Namespace) -> None:
    package = Path(__file__).parent.parent
    # A wheel holds them inside the package, and a checkout beside it.
    source = package / "yamls" if (package / "yamls").is_dir() else package.parent / "yamls"
    contents = {
        Path(arguments.folder, path.name): path.read_bytes()
        for path in sorted(source.glob("*.yaml"))
    }
    changed = [
        path for path, text in contents.items() if not path.is_file() or path.read_bytes() != text
    ]
    options.check_writable(changed, arguments.force)
    write_together({path: contents[path] for path in changed})
    for path, text in contents.items():
        print(f"{path}: {text.decode().splitlines()[0].lstrip('# ')}")
