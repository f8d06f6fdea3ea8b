release: python -m app db upgrade
web: gunicorn wsgi:app
worker: python -m app worker
