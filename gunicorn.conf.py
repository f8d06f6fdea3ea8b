"""gunicorn reads this file by itself. The values are in the package, so that `receiver up` has them too."""

from app.gunicorn_settings import *  # noqa: F403
