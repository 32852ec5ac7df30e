"""The release's version, and the version of the files that it writes."""

__version__ = "1.1.0"

# Run folders, saved proxies and ledgers. Raise it only together with a tested migration.
FORMAT_VERSION = 3
