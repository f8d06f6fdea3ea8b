"""Made-up providers, each in one module. The extension's tests use these, and need none of the app's."""

from . import acme, meters, phones, rooms, seals

MADE_UP = [acme, phones, meters, seals, rooms]
