"""Frees the topic ids that confluent-kafka 2.16 leaks, by keeping a reference to each."""

import ctypes
import sys
from typing import Any


def release_id(description: Any) -> None:
    """Takes the id out of a topic's description, and gives back the leaked reference.

    It does so only if the reference is there: if the id has one more than a fresh object.
    """
    leaked, fresh = vars(description).pop("topic_id"), object()
    if sys.getrefcount(leaked) == sys.getrefcount(fresh) + 1:
        ctypes.pythonapi.Py_DecRef(ctypes.py_object(leaked))
