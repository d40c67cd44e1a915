"""Copies of the first release's examples import this name from here."""

from lrcore.engine.blocks import Array as Array
