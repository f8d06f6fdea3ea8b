"""What a provider is. Start with provider.py."""
