"""The tables with which the event kernel follows parts that have an identity. A net without products has none.

`arrays.py` names them, `layout.py` fills those that all designs share, and `compiled/parts/` reads them.
"""
