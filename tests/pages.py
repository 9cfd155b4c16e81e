"""Write measured tables into the docs."""

import re


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_table(page, name, table):
    """Replace what stands between a page's two markers for a table."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    text, count = pattern.subn(lambda _: f"{start}\n\n{table}\n\n{end}", page.read_text("utf-8"))
    if not count:
        raise LookupError(f"{page.name} has no place for the table {name!r}.")
    page.write_text(text, "utf-8")
