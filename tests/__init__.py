"""Three suites.

app/        The providers and the sample app. A fork owns these, and they take under a minute.
extension/  webhook_receiver/, through made-up providers. They need no app.
system/     Both together as people start them: the demo, the Procfile, a wheel, migrations and forking.
"""
