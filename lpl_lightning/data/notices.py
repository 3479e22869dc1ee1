"""Telling the user once, however many processes run. Lightning is imported only then, as that takes seconds."""


def inform(message: str) -> None:
    from lightning.pytorch.utilities import rank_zero_info

    rank_zero_info(message)


def warn(message: str) -> None:
    from lightning.pytorch.utilities import rank_zero_warn

    rank_zero_warn(message, stacklevel=5)
