"use strict";

// Sorting of tables, and the choice of a band and of the names to show.
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const control = (id) => document.getElementById(id);

function sortBy(header) {
  const numeric = header.classList.contains("n");
  const current = header.getAttribute("aria-sort");
  const descending = current ? current === "ascending" : numeric;
  for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const body = header.closest("table").tBodies[0];
  const text = (row) => row.cells[header.cellIndex].textContent.trim();
  const sign = descending ? -1 : 1;
  const compare = (a, b) => {
    if (!numeric) return sign * a.localeCompare(b, "en", { numeric: true });
    const [x, y] = [parseFloat(a), parseFloat(b)];
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y); // blanks go last
  };
  for (const row of [...body.rows].sort((a, b) => compare(text(a), text(b)))) body.append(row);
}

function applyFilters() {
  const key = (text) => text.toLowerCase().replace(/[\s_]/g, "");
  const wanted = key(control("filter").value);
  const band = control("band")?.value ?? "";
  for (const item of all("[data-band], [data-find]")) {
    const { band: own = band, find = wanted } = item.dataset;
    item.hidden = (band !== "" && own !== band) || !key(find).includes(wanted);
  }
  control("count").textContent = `${all("#summary tbody tr:not([hidden])").length} shown`;
  document.dispatchEvent(new Event("filtered"));
}

for (const button of all("th button")) button.addEventListener("click", () => sortBy(button.parentNode));
control("filter").addEventListener("input", applyFilters);
control("band")?.addEventListener("change", applyFilters);
document.addEventListener("DOMContentLoaded", applyFilters);
