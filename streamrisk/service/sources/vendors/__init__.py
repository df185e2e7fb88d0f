"""Sources that know their symbols: they follow the holdings, and supply history and terms."""
