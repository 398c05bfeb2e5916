"""The command line. Heavy modules are imported inside commands, so `--help` is quick.

`app.main` is the program, and `commands` has a module for each command.
"""
