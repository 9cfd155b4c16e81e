"""Regenerate the tables of docs/validation.md: python -m tests.validation [TABLE ...]"""

import argparse
from pathlib import Path

from tests.pages import replace_table
from tests.validation.tables import TABLES, Run

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--replicates", type=int, default=1000, help="fewer only prints")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.tables or TABLES:
        table = TABLES[name](Run(arguments.replicates, arguments.jobs))
        print(f"{name}\n{table}\n", flush=True)
        if arguments.replicates == 1000:
            replace_table(PAGE, name, table)


if __name__ == "__main__":
    main()
