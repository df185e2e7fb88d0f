"""What vendors, brokers and spreadsheets call their columns, in the main European languages.

Names are listed in the normalised form that `plain` returns. In each list the earlier name is preferred.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.instrument_columns import TERM_COLUMNS

_UNDECOMPOSED = str.maketrans({"ł": "l", "ø": "o", "æ": "ae", "đ": "d"})


@lru_cache(maxsize=1 << 14)
def plain(name: str) -> str:
    """Normalises a name to lower-case letters and digits, without accents."""
    letters = unicodedata.normalize("NFKD", name.casefold().translate(_UNDECOMPOSED))
    return "".join(letter for letter in letters if letter.isalnum())


def column_named(wanted: str, headers: Sequence[str], key: str, place: str) -> int:
    """The index of the column that the option `key` gives by name or by number."""
    for index, header in enumerate(headers):
        if header == wanted or (plain(header) == plain(wanted) != "" and wanted not in headers):
            return index
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(headers):
        return int(wanted) - 1
    cure = did_you_mean(wanted, headers) or f" Give one of {', '.join(filter(None, headers[:20]))}, or a number."
    raise InputError(f'{key} is "{wanted}", but there is no such column.{cure}', place, key=key)


class Vocabulary:
    """Looks up the role of a column, such as "symbol" or "close", from its header."""

    def __init__(self, names: Mapping[str, Sequence[str]]) -> None:
        self._ranked: dict[str, tuple[str, int]] = {}
        for role, synonyms in names.items():
            for rank, name in enumerate(synonyms):
                self._ranked.setdefault(plain(name), (role, rank))

    def role(self, header: str) -> str:
        """The header's role, or an empty string if the name is unknown."""
        return self._look_up(header)[0]

    def ranked(self, headers: Sequence[str], role: str) -> list[int]:
        """The columns that have this role, the preferred one first."""
        found = [(rank, index) for index, (its, rank) in enumerate(map(self._look_up, headers)) if its == role]
        return [index for _, index in sorted(found)]

    def _look_up(self, header: str) -> tuple[str, int]:
        if header[:1].isdigit() and header[-1].isdigit():
            return "", 0
        # Strip the numbering and units from headers such as "4. close", "Close (USD)" and "Kurs in EUR".
        bare = re.sub(r"^\d[a-z]?\. |\s*[(\[][^()\[\]]*[)\]]|(?: in| en)? (?:USD|EUR|GBP|CHF|JPY)$", "", header[:200])
        # A header copied from Yahoo's web page has its tooltip appended.
        bare = re.sub(r"(?<=Close)\s*(?:Adjusted c|C)lose price adjusted .*", "", bare)
        return self._ranked.get(plain(header)) or self._ranked.get(plain(bare), ("", 0))


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


SYMBOL = _words(
    "symbol ticker tickersymbol tickersymb tckrsymb symroot sym tic stocksymbol securitysymbol tradingsymbol "
    "issuerticker holdingticker holdingsticker stockticker bloombergticker bbgticker symbolcusip symbols tickers "
    "symbole simbolo "
    "symbool kuerzel kurzel tickerkurzel emittententicker mnemo mnemonic tidm epic ric secid pair currencypair "
    "symbolisin instrument instrumento strumento financialinstrument financialinstrumentdescription "
    "kortnamn тикер символ"
)
# Columns that serve as the symbol when there is no symbol column.
IDENTIFIER = _words(
    "code asxcode stockcode securitycode sccode codigo codice kod security securityid instrumentid asset stock "
    "seriesid series contract product productid produkt produit producto prodotto identifier isin wkn cusip indexname "
    "instrumentname "
    "sedol permno wertpapier titre valeur titolo activo ativo aandeel walor coin name nom nombre nome naam nazwa"
)
CURRENCY = TERM_COLUMNS["currency"]

CURRENCY_CODES = _words(
    "USD EUR GBP GBX JPY CHF CAD AUD NZD SEK NOK DKK ISK PLN CZK HUF RON BGN HRK RSD RUB UAH KZT TRY ILS AED SAR QAR "
    "KWD BHD OMR EGP MAD NGN KES ZAR CNY CNH RMB HKD TWD KRW SGD MYR THB IDR PHP VND INR PKR LKR BDT MXN BRL ARS CLP "
    "COP PEN"
)
SETTLEMENT = _words("settle settlement settlementprice settleprice pxsettle settlepr sttlmpric")

PRICE_COLUMNS = Vocabulary(
    {
        "time": _words(
            "timestamp datetime date tradedate tradingdate tradingday traddt pricedate pricingdate navdate dates "
            "observationdate timeperiod datadate dlycaldt date1 dtyyyymmdd yyyymmdd businessdate valuationdate "
            "asofdate asof quotedate effectivedate exchangedate datum fecha data dato dag tag jour dia day handelstag "
            "paivamaara pvm tarih seance дата zeitstempel zeitpunkt horodatage dateheure fechahora dataora datumzeit "
            "bizdt indexdate timemsc transactiontime "
            "opentime windowstart transacttime tradetime eventtime tsevent siptimestamp gmttime utctime timeutc "
            "timestamputc datetimeutc dateutc unix unixtime unixtimestamp epoch ts timestampms timestampus timestampns "
            "timems time timem utc localtime localtimestamp closetime zeit uhrzeit heure hora ora tijd tid czas "
            "godzina время dt period month snappedat timeopen"
        ),
        "symbol": SYMBOL,
        "identifier": IDENTIFIER,
        "currency": CURRENCY,
        "adjusted": _words(
            "adjclose adjustedclose closeadj closeadjusted adjusted adjustedprice adjprice adjustedclosingprice "
            "adjcloseprice adjustedcloseprice priceadjusted bereinigterschlusskurs schlusskursbereinigt adjschluss "
            "adjschlusskurs berschluss clotureajustee coursajuste coursdeclotureajuste cierreajustado "
            "chiusuraaggiustata chiusurarettificata chiusaggiustata fechamentoajustado fechoajustado "
            "aangepasteslotkoers berichtigterkurs"
        ),
        "close": _words(
            "close closelast closeprice closingprice closing priceclose pxclose officialclose clspric prccd dlyprc prc "
            f"{' '.join(SETTLEMENT)} nav navpershare schlusskurs schluss schlusspreis "
            "cloture coursdecloture fermeture clot cierre preciodecierre preciocierre chiusura prezzodichiusura "
            "fechamento fecho slot slotkoers sluiting zamkniecie kurszamkniecia slutkurs stangningskurs sluttkurs "
            "lukkekurs paatoskurssi zaver zaro kapanis закрытие closingindexvalue closepr endprice"
        ),
        "last": _words(
            "price last lastprice pxlast lastpx tradeprice lasttrade lasttradedprice lastsale ltp trdprc1 lastpric px "
            "zuletzt letzter letzterkurs kurs preis dernier derniercours cours prix ultimo ultimoprecio precio "
            "cotizacion prezzo ultimoprezzo preco cotacao laatste koers prijs ostatnio cena senaste pris siste sidste "
            "viimeisin hinta simdi цена mid midprice pxmid midpoint markprice spot rate exchangerate obsvalue value "
            "level indexlevel indexvalue wert valor valore waarde yield"
        ),
        "bid": _words(
            "bestbid bestbidprice bid bidprice pxbid bidpx bidpx00 bids0price bidclose closebid geld geldkurs achat "
            "bideod bid1545 compra denaro bied ratebid"
        ),
        "ask": _words(
            "bestoffer askeod ask1545 "
            "bestask bestaskprice bestofferprice ask askprice pxask askpx askpx00 asks0price askclose closeask offer "
            "offerprice ofr brief briefkurs vente venta lettera venda laat rateask"
        ),
        "range": _words(
            "open high low openprice highprice lowprice openingprice pxopen pxhigh pxlow adjopen adjhigh adjlow "
            "opnpric hghpric lwpric bidopen bidhigh bidlow askopen askhigh asklow eroffnung eroeffnung eroffnungskurs "
            "erster hoch tief tageshoch tagestief hochstkurs tiefstkurs ouverture ouv plushaut plusbas haut bas "
            "apertura maximo minimo massimo abertura maxima minima opening hoog laag hoogste laagste otwarcie "
            "najwyzszy najnizszy max min hogst lagst откр макс мин startprice maxprice minprice"
        ),
        "other": _words(
            "volume vol pxvolume adjvolume tickvol tickvolume realvolume tradevolume totalvolume volumen volumi "
            "wolumen volym umsatz stucke stuck объем size qty quantity amount shares askvolume bidvolume asksize "
            "bidsize bidsiz asksiz askamount bidamount quotevolume turnover tottrdqty tottrdval trades count openint "
            "openinterest dividends dividend stocksplits splits split capitalgains dividendamount splitcoefficient "
            "change chg changepercent pctchange var variation variacion return returns ret prevclose previousclose "
            "vwap marketcap spread flags id tradeid index unnamed0 side exchange per total weekday year"
        ),
    }
)

POSITION_COLUMNS: Mapping[str, Sequence[str]] = {
    "symbol": (*SYMBOL, *IDENTIFIER),
    "quantity": _words(
        "quantity qty qtyquantity netquantity quantityheld shares sharesheld numberofshares noofshares sharespar "
        "sharesparvalue sharequantity units unitsheld position netposition pos holding holdings contracts nominal "
        "nominale parvalue menge anzahl stuck stueck stucke stuckzahl stucknominale bestand quantite qte "
        "nombredetitres cantidad titulos acciones quantita quantidade aantal ilosc liczba antal antall maara mnozstvi "
        "количество stucknom sharesparvalueamount faceamount principalamount "
        "size lots volume volym amount"
    ),
    "value": _words(
        "value marketvalue mktval mktvalue currentvalue positionvalue markvalue closevalue endingvalue netliq "
        "totalvalue notional notionalvalue exposure mv valeur стоимость "
        "wert marktwert kurswert valorisation valeurdemarche montant valor valordemercado valore controvalore waarde "
        "wartosc varde marknadsvarde"
    ),
    "weight": _words(
        "weight weights weighting portfolioweight allocation ofnetassets offunds offund ofportfolio gewicht gewichtung "
        "anteil poids ponderation peso ponderacion weging waga vikt"
    ),
    "book": _words(
        "book bookname bookpath tradingbook portfolio portfolioname desk buch depot livre portefeuille libro cartera "
        "portafoglio carteira boek portfel account accountname accountnumber accountid clientaccountid konto compte "
        "cuenta conto conta rekening"
    ),
    "side": _words("side longshort ls direction buysell positiontype seite richtung sens action transactiontype"),
    "currency": CURRENCY,
    "multiplier": _words("multiplier mult contractsize contractmultiplier multiplikator multipl"),
    "class": _words(
        "assetclass assetcategory assettype securitytype sectype instrumenttype producttype anlageklasse "
        "vermogenswertkategorie categoriedactifs categoriedactif categoriadeactivo"
    ),
    "price": _words(
        "markprice mark marketprice currentprice price lastprice closeprice closingprice shareprice last close "
        "schlusskurs coursdecloture preciodecierre kurs cours precio prezzo koers"
    ),
    "exchange": _words("exchange listingexchange borse bourse bolsa borsa beurs"),
    "detail": _words("datadiscriminator levelofdetail"),
}

# What an export may also say about a holding or a trade.
DETAIL_COLUMNS: Mapping[str, Sequence[str]] = {
    "description": _words("description securitydescription investmentname securityname name beschreibung"),
    "identifier": _words("isin cusip securityidentifier identifier securitynum sedol wkn"),
    "contract": _words("optioncode optionsymbol contractsymbol occsymbol opra localsymbol"),
    "underlying": _words("underlyingsymbol underlying underlier rootsymbol"),
    "underlying_price": _words("underlyinglastprice underlyingprice underlyinglast underlyingmark"),
    "right": _words("right callput putcall callorput optiontype cp"),
    "strike": _words("strike strikeprice exerciseprice basispreis"),
    "expiry": _words("expiry expirydate expiration expirationdate expdate exp maturity maturitydate falligkeit"),
    "coupon": _words("coupon couponrate kupon"),
    "fx_rate": _words("fxrate fxratetobase exchangerate wechselkurs"),
    "bid": _words("bid bidprice"),
    "ask": _words("ask askprice"),
    "as_of": _words("reportdate asofdate asof positiondate valuationdate holdingsdate"),
}

TRADE_IDS = _words("tradeid execid executionid fillid dealid transactionid traderef tradenumber")
TRADE_COLUMNS: Mapping[str, Sequence[str]] = {
    "id": (*TRADE_IDS, "id", "ref", "reference"),
    "replaces": ("replaces", "amends"),
    "timestamp": _words(
        "timestamp datetime executiontime exectime orderexecutiontime filledtime transacttime tradetime time tijd "
        "uhrzeit zeit heure hora ora datumzeit dateheure fechahora"
    ),
    "date": _words("tradedate date transactiondate activitydate activitytradedate rundate datum fecha data dato"),
    "book": POSITION_COLUMNS["book"],
    "symbol": (*SYMBOL, *IDENTIFIER),
    "quantity": (
        "filledquantity",
        "filledqty",
        "filled",
        "lastqty",
        "quantitytransacted",
        *POSITION_COLUMNS["quantity"],
    ),
    "side": _words("side buysell bs tradetype action direction transactiontype activitytype transcode type typ"),
    "price": _words(
        "fillprice executionprice avgprice averageprice tradeprice tprice price lastpx priceshare shareprice kurs "
        "pricepershare priceattransaction tkurs koers cours precio prezzo"
    ),
    "status": ("status",),
    "currency": CURRENCY,
    "multiplier": POSITION_COLUMNS["multiplier"],
    "class": POSITION_COLUMNS["class"],
    "detail": POSITION_COLUMNS["detail"],
    "expiry": DETAIL_COLUMNS["expiry"],
}

# What a trade cost or brought. "Amount" is also a name for the quantity, so these are looked up apart from the others.
TRADE_AMOUNTS = _words(
    "principalamount proceeds trademoney value marketvalue amount totalamount netamount netcash total"
)

INSTRUMENT_COLUMNS: Mapping[str, Sequence[str]] = {"symbol": (*SYMBOL, *IDENTIFIER), **TERM_COLUMNS}

_TOTAL = re.compile(
    r"(account|grand|portfolio|sub|net)?(totals?|totale|totaal|totalt|sum|summe|gesamt\w*|somme|suma|razem|итого)"
    r"|average|avg|mean|median|highest|lowest|max|min|maximum|minimum|count|durchschnitt|moyenne|promedio"
)


def is_summary(label: str) -> bool:
    """Whether a row with this label sums up others, as "Account Total" and "Total for equities" do."""
    return bool(_TOTAL.fullmatch(plain(label)) or re.match(r"(?i)(sub-?)?total[ :]|.* total:?$", label[:200]))
