"""Tables as people save them: CSV, TSV, xlsx and DataFrames. What is not understood is refused, never passed over.

A table is read in these steps:

1. `files` and `workbook` turn a file into a `Sheet` of cells for each way of reading it.
2. `finding` chooses the sheet and its header, and `headings` splits that into titles and units.
3. `summaries` leaves out the rows of sums and notes. What remains is an `InputTable`.
4. `column_units` settles the unit of each column that is used, and `quantities` parses its cells.
5. `stations`, `routes`, `orders`, `changeovers`, `designs` and `columns` (times and calendars) each read one kind.

A new kind gets a file like `routes`, which lists its headings for a `KeyedTable`. The noun for its rows goes in
`summaries.RowKind`. A table that stands for a key of a line is put in by `formats/line_tables.py`.
"""
