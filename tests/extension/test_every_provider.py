from tests.support.provider_cases import *  # noqa: F403
from tests.support.providers import MADE_UP

PROVIDERS = MADE_UP
