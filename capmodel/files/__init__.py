"""Everything that is read or written: the config, users' tables, and the run folder with its ledger."""
