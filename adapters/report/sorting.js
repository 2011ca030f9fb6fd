// Each heading of a <table class="sortable"> becomes a button that sorts the rows by its column.
// A cell sorts by its data-sort attribute, or else by its text. An empty value always comes last.

const collator = new Intl.Collator("en", { numeric: true });

function sortValue(row, column) {
  const cell = row.cells[column];
  const value = (cell?.dataset.sort ?? cell?.textContent ?? "").trim();
  return value !== "" && Number.isFinite(Number(value)) ? Number(value) : value;
}

function sortRows(heading, direction) {
  const sign = direction === "ascending" ? 1 : -1;
  const compare = ([a], [b]) => {
    if (a === "" || b === "") return (a === "") - (b === "");
    const numeric = typeof a === "number" && typeof b === "number";
    return sign * (numeric ? a - b : collator.compare(a, b));
  };
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction);
  for (const body of heading.closest("table").tBodies) {
    const rows = [...body.rows].map((row) => [sortValue(row, heading.cellIndex), row]);
    body.replaceChildren(...rows.sort(compare).map(([, row]) => row));
  }
}

// Buttons are added here, so that a page without JavaScript has none that do nothing.
function wrapInButton(element) {
  const button = document.createElement("button");
  button.type = "button";
  button.append(...element.childNodes);
  element.append(button);
  return button;
}

function addSortButtons(root) {
  for (const heading of root.querySelectorAll("table.sortable > thead th")) {
    if (heading.textContent.trim()) wrapInButton(heading);
  }
}

document.addEventListener("click", ({ target }) => {
  const heading = target.closest("table.sortable > thead button")?.parentNode;
  if (!heading) return;
  const current = heading.getAttribute("aria-sort");
  const ascending = current ? current === "descending" : !heading.matches(".number");
  sortRows(heading, ascending ? "ascending" : "descending");
});

addSortButtons(document);
