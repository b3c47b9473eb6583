"""`invoice`."""

import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from wattmesh._cli.options import RunFolder, parse_month
from wattmesh_protocol.errors import missing_extra

_LIBRARIES = ("anyascii", "babel", "reportlab", "schwifty", "segno", "sepaxml", "stdnum")


def invoice(
    folder: RunFolder,
    month: Annotated[str, Option(metavar="YYYY-MM", help="In the community's time zone.")],
    billing: Annotated[Path, Option(metavar="FILE", help="Who bills, and the members' names and accounts.")],
    out: Annotated[Path, Option(metavar="FOLDER", help="For the PDFs, the table and the bank's files.")],
    preview: Annotated[bool, Option("--preview", help="Show the documents, and issue nothing.")] = False,
) -> None:
    """Issue a month's invoices and credit notes, with the files for the bank.

    This audits the month and makes each member's statement final. It needs the extra `billing`. The billing
    file has these settings, and docs/operating.md has an example:

    \b
      name, address, iban  the community's; an address has up to six lines
      creditor_id          for SEPA; needed only if a member has a mandate
      vat                  the rate on the community's prices and fees
      membership_fee       before VAT; due in full for each month in which a
                           member has a day, but not from a plant or a buyer
      members              a CSV file or workbook beside the billing file
      language             of the PDFs: en (the default), de or fr
      vat_id               optional; it is printed
      due_days             days from the invoice to the payments (14). The PDF
                           is the notice of the debit, for which SEPA asks 14
                           days unless the members have agreed to fewer

    The table of members has the columns member, name, address, iban, mandate and mandate_date. A member may
    also have its own vat (on what it sells, by default 0), vat_id and language. Other rows and columns are
    passed over. Save the table as xlsx or CSV UTF-8. The billing file may instead hold the same keys in
    [[members]] tables, or in tables such as [members.home-01]. A mistake, such as a wrong check digit or a
    mandate that another member has used, is named before anything is written.

    Each member gets a PDF and a JSON file with its final statement. invoices.csv has the columns number,
    member, kind (invoice or credit), energy_kwh, net, vat and gross, all positive. debits.xml (SEPA Core,
    pain.008.001.08) and credits.xml (pain.001.001.09) have one payment for each member, and are left out if
    they would be empty or the currency is not the euro. They have no BICs and no addresses, which a bank may
    ask for outside the EEA. Another month's table and bank files in FOLDER move into a subfolder. A preview
    writes preview.csv and PDFs that are marked as previews.

    Lines that would make a document negative go on the other document. A correction has the VAT of the line
    that it corrects, at today's rate, and can reach 360 days back. A member's lines add up to its books,
    rounded once to a cent. Where the remainders of its months come to a cent, that is a line of its own. VAT
    is rounded once for each rate on a document.

    The PDF has a chart, the saving, a payment reference (ISO 11649) and a QR code, which is an EPC code for a
    banking app if there is something to pay. It prints Latin, Greek and Cyrillic letters, and spells other
    scripts in Latin ones. The bank's files have only the letters that every SEPA bank must take, so "Müller &
    Co" becomes "Muller + Co".

    Members that cannot be billed yet are named, and the exit code is 1. A later run gives them the next
    numbers, and bank files such as debits-2.xml. A month that was passed over can be invoiced later. Under
    pro-rata and fixed-keys, a simulation that reaches the end of the network operator's file can be invoiced
    in the middle of a month, and further days go on the next month's documents.

    All that is issued is recorded beside the billing file, in a file of the same name that ends in .db.
    Documents share one series of numbers, from 1 and with no gaps. An issued month is only written out again,
    with the same bytes, so repeat the command after a crash. The command stops if the record is older than
    what RUN, FOLDER, the community's folder or the file .last beside it shows to be invoiced. To undo a trial
    of which nothing was sent, delete the record, that file, FOLDER and each nodes/NAME/invoiced.
    """
    if not all(map(find_spec, _LIBRARIES)):
        raise missing_extra("Invoicing", "billing")
    from wattmesh._billing.issuing import Invoicing
    from wattmesh._billing.record import record_path
    from wattmesh._billing.settings import load_billing
    from wattmesh._cli.display import progress_in_shares
    from wattmesh._cli.invoice_text import outcome_lines, refusals
    from wattmesh._cli.terminal import printable
    from wattmesh_deploy.processes.forks import cores

    @cache
    def on_wait() -> None:
        print(f"Waiting for another program that has {record_path(billing)} open.", file=sys.stderr)

    period, settings = parse_month(month), load_billing(billing)
    outcome = Invoicing(settings, period, out, preview, cores(), progress_in_shares, on_wait).run(folder)
    lines = list(outcome_lines(outcome, is_preview=preview))
    if preview:
        lines.append(f"The preview is in {out}. Nothing is issued until you run this without --preview.")
    elif outcome.bills or outcome.earlier:
        lines.append(
            f"The files are in {out}. Back up {record_path(billing)}, the record of all that is issued."
        )
    print(*map(printable, [*lines, *(f"Note: {note}" for note in outcome.notes)]), sep="\n")
    for line in refusals(outcome.refused):
        print(printable(f"wattmesh: {line}"), file=sys.stderr)
    sys.exit(1 if outcome.refused else 0)
