"""Reads tables in the formats that users have, and splits their rows among the agents.

`sources` picks a reader: `sheet` and `layout` read text and workbooks. Each reader gives a `Table`, which
`samples` or `parameters` turns into the rows that a cost takes.
"""
