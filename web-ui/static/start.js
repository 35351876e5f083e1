import start from "/app.js";

start().catch((error) => {
  const status = document.querySelector("#splash p");
  if (status) status.textContent = `The page could not start: ${error.message}`;
  throw error;
});
