"""The `crmopt` command: one thin file for each subcommand."""
