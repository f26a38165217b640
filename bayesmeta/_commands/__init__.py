"""The subcommands of the command line. Each has ``add_parser`` and ``run``."""
