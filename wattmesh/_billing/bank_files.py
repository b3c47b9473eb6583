"""SEPA direct debits and transfers, and the texts that banks take."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import NamedTuple

from anyascii import anyascii
from sepaxml import SepaDD, SepaTransfer  # type: ignore[import-untyped]

from wattmesh._billing.documents import EURO, Bill
from wattmesh._billing.settings import Billing

DEBITS, CREDITS = "debits", "credits"

_LONGEST_NAME = 70
_NO_BIC = b"<FinInstnId><Othr><Id>NOTPROVIDED</Id></Othr></FinInstnId>"
_MANDATE = re.compile("<MndtId>([^<]*)</MndtId><DtOfSgntr>[^<]*</DtOfSgntr>")
_SIGNS = str.maketrans({"&": "+", '"': "'", "<": "(", ">": ")", "[": "(", "]": ")", "_": "-"})


class DebitTerms(NamedTuple):
    """What may change under one mandate. SEPA wants a change flagged in the first debit after it."""

    iban: str
    creditor: str
    creditor_id: str

    @classmethod
    def of(cls, billing: Billing, bill: Bill) -> "DebitTerms":
        return cls(bill.payer.party.iban, bank_name(billing.party.name), billing.creditor_id)

    def amendment_since(self, former: "DebitTerms") -> str:
        """As XML, which sepaxml cannot write. SMNDA stands for "same mandate, new debtor account"."""
        creditor = f"<Nm>{former.creditor}</Nm>" * (former.creditor != self.creditor)
        if former.creditor_id != self.creditor_id:
            scheme = "<SchmeNm><Prtry>SEPA</Prtry></SchmeNm>"
            creditor += f"<Id><PrvtId><Othr><Id>{former.creditor_id}</Id>{scheme}</Othr></PrvtId></Id>"
        details = creditor and f"<OrgnlCdtrSchmeId>{creditor}</OrgnlCdtrSchmeId>"
        if former.iban != self.iban:
            details += "<OrgnlDbtrAcct><Id><Othr><Id>SMNDA</Id></Othr></Id></OrgnlDbtrAcct>"
        return details and f"<AmdmntInd>true</AmdmntInd><AmdmntInfDtls>{details}</AmdmntInfDtls>"


def bank_name(name: str) -> str:
    """In the letters that every SEPA bank must take. One that meets another may turn down the whole file."""
    plain = re.sub(r"[^A-Za-z0-9/?:().,'+ -]", ".", anyascii(name).translate(_SIGNS))
    return " ".join(plain.split())[:_LONGEST_NAME].strip() or "?"


def bank_files(
    billing: Billing, bills: Sequence[Bill], due: date, former: Mapping[str, DebitTerms]
) -> Iterator[tuple[str, bytes]]:
    """`former` has each mandate's last terms, by its reference in capitals.

    Each file is checked against its schema, which allows no file without a payment.
    """
    own = {"name": bank_name(billing.party.name), "IBAN": billing.party.iban, "batch": True, "currency": EURO}
    if debited := [(bill, mandate) for bill in bills if (mandate := bill.mandate)]:
        debits = SepaDD(own | {"creditor_id": billing.creditor_id}, "pain.008.001.08", clean=False)
        amendments = {}
        for bill, mandate in debited:
            if last := former.get(mandate.reference.upper()):
                amendments[mandate.reference] = DebitTerms.of(billing, bill).amendment_since(last)
            terms = {"mandate_id": mandate.reference, "mandate_date": mandate.signed, "type": "RCUR"}
            debits.add_payment(_payment(bill) | terms | {"collection_date": due})
        text = debits.export(validate=True).decode()
        yield DEBITS, _MANDATE.sub(lambda found: found[0] + amendments.get(found[1], ""), text).encode()
    if credited := [bill for bill in bills if bill.is_sepa and bill.balance < 0]:
        credits = SepaTransfer(own, "pain.001.001.09", clean=False)
        for bill in credited:
            credits.add_payment(_payment(bill) | {"execution_date": due})
        # sepaxml leaves the payer's bank empty, which the schema allows and SEPA's rules do not.
        yield CREDITS, credits.export(validate=True).replace(b"<FinInstnId />", _NO_BIC)


def _payment(bill: Bill) -> dict[str, object]:
    numbers = ", ".join(str(document.number) for document in bill.documents)
    return {
        "name": bank_name(bill.payer.party.name),
        "IBAN": bill.payer.party.iban,
        "amount": abs(bill.balance),
        "endtoend_id": bill.reference,
        "description": f"{bill.reference} {bill.statement.month:%Y-%m} No. {numbers}",
    }
