"""List or clear the disk cache of fiducial spectra, reconstruction noise and covariances.

  cobaya-delens cache
  cobaya-delens cache clear

Other files in the folder are never touched.
"""

import argparse
import time

from ..files.cache import FOLDER_VARIABLE, DiskCache


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action", nargs="?", choices=("list", "clear"), default="list", help="default: list"
    )
    parser.add_argument(
        "--dir", metavar="FOLDER", help=f"default: ${FOLDER_VARIABLE}, or the user's cache folder"
    )


def run(arguments: argparse.Namespace) -> None:
    cache = DiskCache(arguments.dir)
    entries = cache.entries()
    total = f"{len(entries)} entries, {sum(entry.size for entry in entries) / 1e6:.1f} MB"
    if arguments.action == "clear":
        cache.clear()
        print(f"Removed {total} from {cache.folder}")
        return
    for entry in entries:
        held = entry.description()
        what = f"{held['kind']}, lmax {held['lmax']}" if held else "unfinished or damaged"
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.used))
        print(f"{entry.size / 1e6:9.1f} MB  used {used}  {what:<46} {entry.path.name}")
    print(f"{total} in {cache.folder} (cap: {cache.size_gb:g} GB)")
