"""How currencies and their pairs are spelt."""

import re

# These may also be held, and quoted in the base currency, under their own code.
COINS = ("BTC", "XBT", "ETH", "SOL", "XRP", "LTC", "BCH", "BNB", "ADA", "DOT", "DOGE", "LINK", "AVAX")
_STABLECOINS = ("USDT", "USDC", "BUSD", "FDUSD", "TUSD")

CURRENCY_CODE = re.compile("|".join([*_STABLECOINS, *(coin for coin in COINS if len(coin) > 3), "[A-Z]{3}"]))
CURRENCY_PAIR = re.compile(rf"({CURRENCY_CODE.pattern})[/_.-]?({CURRENCY_CODE.pattern})(?:=X)?")
