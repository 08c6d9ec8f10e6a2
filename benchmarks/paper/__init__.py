"""The experiments of Murakami and Griffith, through the public API."""
