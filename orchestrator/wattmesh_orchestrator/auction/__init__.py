"""The auction: its game, the kernels that play it, its rule as a deal, and the default strategy."""
