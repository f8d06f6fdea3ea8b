"""Every provider that is ENABLED is put through the shared cases."""

from app import providers
from tests.support.provider_cases import *  # noqa: F403

PROVIDERS = providers.load()
