"""The table of settings in docs/translation.md, as the dialects' declarations give it."""

from rawproxy._dialects import DIALECTS

COLUMNS = ("chat", "messages", "responses", "ollama", "gemini")


def cell(dialect, name):
    rows = [row for row in DIALECTS[dialect].settings.rows if row.name == name]
    if not rows:
        return ""
    path = rows[0].path.replace("generationConfig.", "…")
    return f"`{path}`" if rows[0].is_documented else f"(`{path}`)"


def table():
    names = dict.fromkeys(row.name for each in COLUMNS for row in DIALECTS[each].settings.rows)
    return {name: [cell(dialect, name) for dialect in COLUMNS] for name in sorted(names) if name}
