"""The table of settings in docs/translation.md, as the dialects' declarations give it."""

from rawproxy._dialects import DIALECTS

COLUMNS = ("chat", "messages", "responses", "ollama", "gemini")


def cell(dialect, name):
    """What the cell may say: any one of the setting's paths, or nothing if it has none."""
    rows = [row for row in DIALECTS[dialect].settings.rows if row.name == name]
    forms = (f"`{row.path}`" if row.is_documented else f"(`{row.path}`)" for row in rows)
    return {form.replace("generationConfig.", "…") for form in forms} or {""}


def table():
    names = dict.fromkeys(row.name for each in COLUMNS for row in DIALECTS[each].settings.rows)
    return {name: [cell(dialect, name) for dialect in COLUMNS] for name in sorted(names) if name}
