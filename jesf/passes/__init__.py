"""Private: feeding blocks of rows and chunks of responses to the core."""
