"""Ways from a prior and sites to a log normaliser and a posterior. `choice` picks one."""

__all__: list[str] = []
