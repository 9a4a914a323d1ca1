"""The exact likelihood of a time series."""


class Exact: ...
