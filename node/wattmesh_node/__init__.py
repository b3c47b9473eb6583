"""The daemon: its links, deals, trading day, ledger, meter and settings."""
