async function refresh() {
  let lost = false;
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(5000) });
    if (!reply.ok) throw new Error(reply.statusText);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    document.querySelector("main").replaceWith(page.querySelector("main"));
    document.title = page.title;
  } catch {
    // A page that has stopped updating must not look like a healthy plant.
    lost = true;
    // The tab may be all that is seen of it, and its count of alarms is old.
    document.title = `⚠ No answer: ${document.querySelector("h1").textContent} · offnominal`;
  }
  document.getElementById("lost").hidden = !lost;
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
