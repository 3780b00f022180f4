import tests.compat.contracts  # noqa: F401  (fills `machinery.CONTRACTS`)
