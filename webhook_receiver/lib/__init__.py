"""Small tools that know nothing about webhooks."""
