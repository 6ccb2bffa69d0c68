"""Reads tool calls that a model wrote as text.

`forms` is the table of what each family of models writes: markers around a body, in one of the
grammars of `bodies`, `pairs` and `elements`. `scanner` watches the text for a marker, and
`parser` reads what follows it. Parsers are generators over a `Cursor`: they pause when the text
runs out and go on from there, so no split of the text changes the result.

`retype` mends the calls that a server has parsed from such text without knowing their types.
"""
