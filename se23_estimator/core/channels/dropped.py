"""How a driver refuses a sample."""


class Dropped(Exception):
    """The channel counts it and warns. With no cause, it says nothing."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause, self.message = cause, message
