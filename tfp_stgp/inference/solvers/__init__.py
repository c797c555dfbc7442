"""The solvers, which turn a prior and sites into log Z and a posterior. `choice` picks one."""

__all__: list[str] = []
