// Sorting and searching. It reads cells as text and moves rows, and never writes markup.
for (const box of document.querySelectorAll(".long")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const count = box.querySelector("output");
  const search = box.querySelector("input");
  search.hidden = false;

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const found = rows.filter(row => row.cells[0].textContent.toLowerCase().includes(wanted));
    body.replaceChildren(...found);
    count.textContent = wanted ? `${found.length} of ${rows.length}` : "";
  }
  search.addEventListener("input", show);

  const headings = [...box.querySelectorAll("th")];
  const labels = new Intl.Collator(undefined, { numeric: true });
  headings.forEach((heading, column) => {
    const text = row => row.cells[column].textContent;
    const number = row => parseFloat(text(row).replaceAll(",", "")) || 0;
    const compare = column ? (a, b) => number(a) - number(b) : (a, b) => labels.compare(text(a), text(b));
    heading.querySelector("button").addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const isAscending = before ? before === "descending" : column === 0;
      headings.forEach(other => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
      rows.sort((a, b) => (isAscending ? compare(a, b) : compare(b, a)));
      show();
    });
  });
}
