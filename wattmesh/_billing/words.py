"""What the documents say, in each language."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from babel import Locale
from babel.dates import format_date, format_interval
from babel.numbers import format_currency, format_decimal, format_percent

from wattmesh._billing.settings import LANGUAGES, Language
from wattmesh_protocol.slots import stretches
from wattmesh_protocol.units import PPM, PRICE_SCALE, WH_PER_KWH

_LOCALES = {"en": "en_IE", "de": "de_DE", "fr": "fr_FR"}
PHRASES = {
    "invoice": ("Invoice", "Rechnung", "Facture"),
    "credit": ("Credit note", "Gutschrift", "Avoir"),
    "number": ("{} no. {}", "{} Nr. {}", "{} n° {}"),
    "preview": ("{}: PREVIEW, not issued", "{}: VORSCHAU, nicht ausgestellt", "{} : APERÇU, non émis"),
    "date": ("Date", "Datum", "Date"),
    "period": ("Period", "Zeitraum", "Période"),
    "member": ("Member", "Mitglied", "Membre"),
    "vat_id": ("VAT number {}", "USt-IdNr. {}", "N° de TVA {}"),
    "item": ("Item", "Position", "Désignation"),
    "energy": ("kWh", "kWh", "kWh"),
    "price": ("Per kWh", "je kWh", "Prix du kWh"),
    "rate": ("VAT", "USt.", "TVA"),
    "amount": ("Amount", "Betrag", "Montant"),
    "bought": ("Bought from the community", "Bezug aus der Gemeinschaft", "Achat à la communauté"),
    "sold": ("Sold to the community", "Lieferung an die Gemeinschaft", "Vente à la communauté"),
    "fees": ("Network fees", "Netzentgelte", "Frais de réseau"),
    "rounding": ("Rounding of earlier months", "Rundung aus Vormonaten", "Arrondi des mois précédents"),
    "membership": ("Membership fee", "Mitgliedsbeitrag", "Cotisation"),
    "income": (
        "Your share of common plants",
        "Ihr Anteil an gemeinsamen Anlagen",
        "Votre part des installations communes",
    ),
    "payout to owners": (
        "Paid out to the owners",
        "Ausschüttung an die Eigentümer",
        "Versement aux propriétaires",
    ),
    "imports": ("Bought from the utility", "Bezug vom Versorger", "Achat au fournisseur"),
    "exports": ("Sold to the utility", "Einspeisung beim Versorger", "Vente au fournisseur"),
    "standing charge": (
        "Utility's standing charge",
        "Grundpreis des Versorgers",
        "Abonnement du fournisseur",
    ),
    "peak charge": (
        "Utility's peak charge",
        "Leistungspreis des Versorgers",
        "Part puissance du fournisseur",
    ),
    "VAT": ("VAT in the utility's bill", "USt. des Versorgers", "TVA du fournisseur"),
    "correction": ("Correction: {}", "Korrektur: {}", "Régularisation : {}"),
    "net": ("Net", "Netto", "Total HT"),
    "vat": ("VAT at {} on {}", "{} USt. auf {}", "TVA de {} sur {}"),
    "gross": ("Total", "Gesamt", "Total TTC"),
    "corrected": (
        "The corrections are for days that were billed before, and have been settled again since: {}.",
        "Die Korrekturen betreffen bereits abgerechnete Tage, die seither neu berechnet wurden: {}.",
        "Les régularisations portent sur des jours déjà facturés, et recalculés depuis : {}.",
    ),
    "passed_on": (
        "The community pays the utility, and passes your part on with no further VAT.",
        "Die Gemeinschaft bezahlt den Versorger und gibt Ihren Anteil ohne weitere USt. weiter.",
        "La communauté paie le fournisseur et vous refacture votre part sans TVA supplémentaire.",
    ),
    "utility": (
        "Your utility bills the rest itself: {} kWh from the grid, and {} kWh to it.",
        "Den Rest rechnet Ihr Versorger selbst ab: {} kWh Bezug und {} kWh Einspeisung.",
        "Votre fournisseur facture le reste lui-même : {} kWh soutirés et {} kWh injectés.",
    ),
    "estimated": (
        "Intervals with an estimated reading: {}.",
        "Intervalle mit geschätztem Messwert: {}.",
        "Intervalles dont le relevé est estimé : {}.",
    ),
    "guessed": (
        "Some prices are estimated, as they were missing on these days: {}.",
        "Einige Preise sind geschätzt, da sie an diesen Tagen fehlten: {}.",
        "Certains prix sont estimés, car ils manquaient ces jours-là : {}.",
    ),
    "modelled": (
        "Your battery is billed by a model, and not by what it was measured to do.",
        "Ihre Batterie wird nach einem Modell abgerechnet, nicht nach Messwerten.",
        "Votre batterie est facturée selon un modèle, et non selon des mesures.",
    ),
    "chart_invoice": (
        "What you drew each day, in kWh",
        "Ihr Bezug je Tag, in kWh",
        "Vos achats par jour, en kWh",
    ),
    "chart_credit": (
        "What you fed in each day, in kWh",
        "Ihre Einspeisung je Tag, in kWh",
        "Vos ventes par jour, en kWh",
    ),
    "community": ("Community", "Gemeinschaft", "Communauté"),
    "grid": ("Utility", "Versorger", "Fournisseur"),
    "self_billed": (
        "Self-billing: the community issues this on your behalf, for what you have supplied.",
        "Die Gemeinschaft rechnet Ihre Lieferung im Gutschriftverfahren ab.",
        "Autofacturation : la communauté émet ce document en votre nom, pour votre livraison.",
    ),
    "saving": (
        "Your saving against your utility alone: {}",
        "Ihre Ersparnis gegenüber dem Versorger allein: {}",
        "Votre économie par rapport au seul fournisseur : {}",
    ),
    "saving_left": (
        "After the membership fee and the invoice's VAT: {}",
        "Nach Mitgliedsbeitrag und USt. der Rechnung: {}",
        "Après la cotisation et la TVA de la facture : {}",
    ),
    "to_pay": ("To pay: {}", "Zu zahlen: {}", "À payer : {}"),
    "to_get": ("You receive: {}", "Sie erhalten: {}", "Vous recevez : {}"),
    "even": ("Nothing is to be paid.", "Es ist nichts zu zahlen.", "Il n'y a rien à payer."),
    "offset": (
        "The invoice of {} is set off against the credit note of {}.",
        "Die Rechnung über {} wird mit der Gutschrift über {} verrechnet.",
        "La facture de {} est compensée avec l'avoir de {}.",
    ),
    "debit": (
        "We collect this by SEPA direct debit on {}, from your account {}. "
        "Mandate {}, creditor identifier {}. Please do not transfer it yourself, unless the debit fails.",
        "Wir ziehen den Betrag am {} per SEPA-Lastschrift von Ihrem Konto {} ein. "
        "Mandat {}, Gläubiger-ID {}. Bitte überweisen Sie nur, falls die Lastschrift scheitert.",
        "Ce montant sera prélevé le {} sur votre compte {}. Mandat SEPA {}, identifiant créancier {}. "
        "Ne faites un virement que si le prélèvement échoue.",
    ),
    "transfer": (
        "Please transfer this by {} to {}, with the payment reference.",
        "Bitte überweisen Sie den Betrag bis zum {} mit der Zahlungsreferenz auf {}.",
        "Merci de virer ce montant au plus tard le {} sur le compte {}, avec la référence de paiement.",
    ),
    "payout": (
        "We transfer this on {} to your account {}.",
        "Wir überweisen den Betrag am {} auf Ihr Konto {}.",
        "Ce montant sera viré le {} sur votre compte {}.",
    ),
    "reference": ("Payment reference: {}", "Zahlungsreferenz: {}", "Référence de paiement : {}"),
    "scan": ("Scan to pay", "Scannen und zahlen", "Scanner pour payer"),
    "scan_debit": ("Only if the debit fails", "Nur ohne Lastschrift", "Si le prélèvement échoue"),
    "scan_reference": ("Your reference", "Ihre Referenz", "Votre référence"),
}


class Words:
    def __init__(self, language: Language, currency: str) -> None:
        self._place, self._locale = LANGUAGES.index(language), Locale.parse(_LOCALES[language])
        self._currency = currency

    def __call__(self, key: str, *values: object) -> str:
        return PHRASES[key][self._place].format(*values)

    def item(self, what: str) -> str:
        """A part of a tariff that has no phrases here keeps its English name."""
        return self(what) if what in PHRASES else what.capitalize()

    def money(self, cents: int) -> str:
        return format_currency(
            Decimal(cents) / 100, self._currency, locale=self._locale, currency_digits=False
        )

    def kwh(self, energy_wh: int, pattern: str = "#,##0.000") -> str:
        return format_decimal(Decimal(energy_wh) / WH_PER_KWH, pattern, self._locale)

    def price(self, price: int) -> str:
        return format_decimal(Decimal(price) / PRICE_SCALE, "#,##0.0000", self._locale)

    def rate(self, rate_ppm: int) -> str:
        return format_percent(Decimal(rate_ppm) / PPM, locale=self._locale, decimal_quantization=False)

    def day(self, day: date) -> str:
        return format_date(day, "long", self._locale)

    def month(self, month: date) -> str:
        return format_date(month, "LLLL y", self._locale)

    def days(self, days: Sequence[date]) -> str:
        return "; ".join(
            format_interval(own.first, own.last, "yMMMd", locale=self._locale) for own in stretches(days)
        )
