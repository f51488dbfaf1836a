"""Direct and importance sampling."""
