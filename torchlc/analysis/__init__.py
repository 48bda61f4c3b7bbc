"""The whole analysis of a study: its procedure, its result, its report, and the commands that run it."""
