"""The tables that ask for many solves."""

from __future__ import annotations

from harvest.case.schema.fields import Table


class StudyTables(Table):
    pass
