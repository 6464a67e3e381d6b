"""A user's table as published rows, in stages. Nothing here solves the model.

1. `sources` turns a file into grids of cells, by `workbook`, `latex` and `aligned`; `markup` cleans each.
2. `layout` finds the tables in a grid, each with its caption, headings and body, and stands them upright.
3. `headings` says which of the case's names a heading means, and `units` at what scale.
4. `columns` decides what each column is for.
5. `numbers` reads a cell with its printed digits, under one decimal mark for the table.
6. `rows` gives each printed value its inputs, and `read` runs the stages.

Each column is read, or visibly left out, or the table is refused with the cause and the fix. What had to be
assumed goes with the values that rest on it, and `harvest.published.doubts` lets no assumption condemn one.
"""
