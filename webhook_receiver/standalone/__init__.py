"""For an app that is nothing but a receiver."""
