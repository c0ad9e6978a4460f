// The theme follows the system's until the reader chooses one.

import { redrawCharts } from "./charts.js";
import { byId, fill } from "./dom.js";

const systemDark = matchMedia("(prefers-color-scheme: dark)");

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").ariaLabel = theme === "dark" ? "Light theme" : "Dark theme";
  fill(byId("theme").firstChild, byId("theme").ariaLabel);
  redrawCharts();
}

// Some browsers' privacy settings make any use of storage throw.
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

const restoreTheme = () => setTheme(withStorage((storage) => storage.getItem("theme")) ?? (systemDark.matches ? "dark" : "light"));

systemDark.addEventListener("change", restoreTheme);
byId("theme").addEventListener("click", () => {
  const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  withStorage((storage) => storage.setItem("theme", theme));
  setTheme(theme);
});
restoreTheme();
