"""Principal components and gap filling for incomplete space-time data."""

__version__ = "0.1.0"
