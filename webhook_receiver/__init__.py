"""A Flask extension that receives webhooks."""
