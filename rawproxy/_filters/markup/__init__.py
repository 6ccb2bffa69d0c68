"""Reads tool calls that a model wrote as text.

`scanner` watches the text for a marker, and hands over to that form's parser in `forms`.
Parsers are generators over a `Cursor`: they pause when the text runs out and go on from there,
so no split of the text changes the result and nothing is read twice.
"""
